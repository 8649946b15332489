# The quickstart on three agent pods. The broker has no url, so it gets a pod too.
apiVersion: ebbtide.dev/v1
kind: Scenario
metadata:
  name: quickstart
spec:
  duration: 10s
  agents:
    count: 3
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
