# ebbtide capacity scenarios/capacity.yaml
# Raises the rate until the broker falls behind or a check fails. Give your own broker's url, or the
# embedded one is measured.
apiVersion: ebbtide.dev/v1
kind: Scenario
metadata:
  name: capacity
spec:
  duration: 5s
  drain: 2s
  capacity: {vary: rate, maxFactor: 200}
  groups:
    - {name: sensors, role: publisher, count: 200, topic: "sensors/{i}", rate: 10}
    - {name: apps, role: subscriber, count: 200, topic: "sensors/{i}"}
  checks:
    - {metric: p99, max: 100ms}
