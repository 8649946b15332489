# A fleet joins, holds, spikes to five times its rate, and recovers. Results come for each stage.
apiVersion: ebbtide.dev/v1
kind: Scenario
metadata:
  name: stages
spec:
  connectRate: 200
  stages:
    - {ramp: 10s, devices: 1}
    - {hold: 10s}
    - {spike: 3s, rate: 5}
    - {soak: 10s, name: recovery}
  groups:
    - name: cars
      role: publisher
      count: 500
      topic: traffic/{i}
      rate: 2
      network: {online: 20s, offline: 1s}
    - {name: dashboard, role: subscriber, topic: traffic/+}
  checks:
    - {metric: successRate, min: 0.99}
