# Cars report traffic to phone apps, and both keep going offline.
# No broker is named, so the embedded one is started and stopped for you.
apiVersion: ebbtide.dev/v1
kind: Scenario
metadata:
  name: quickstart
spec:
  duration: 10s
  groups:
    - name: cars
      role: publisher
      count: 100
      topic: traffic/{i}
      rate: 2
      lifetime: 3s
      connectivity: {online: 4s, offline: 4s}
    - name: apps
      role: subscriber
      count: 100
      topic: traffic/{i}
      connectivity: {online: 1500ms, offline: 1500ms}
  checks:
    - {metric: successRate, min: 0.6}
    - {metric: p99, max: 3s}
  tolerance: {successRate: 0.02, responseTime: 0.10}
