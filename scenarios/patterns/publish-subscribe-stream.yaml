# Apps subscribe only while someone is looking. Only the events of their sessions are expected.
apiVersion: ebbtide.dev/v1
kind: Scenario
metadata:
  name: publish-subscribe-stream
spec:
  duration: 6s
  warmup: 2s
  groups:
    - &sender
      name: buses
      role: publisher
      count: 40
      topic: reliable/{i}
      qos: reliable
      protocol: mqtt5
      rate: 5
      lifetime: 3s
      connectivity: {online: 4s, offline: 2s}
    - &receiver
      name: apps
      role: subscriber
      count: 40
      topic: reliable/{i}
      qos: reliable
      protocol: mqtt5
      session: {online: 5s, offline: 2s}
      lifetime: 3s
      connectivity: {online: 4s, offline: 2s}
    - {<<: *sender, name: buses-unreliable, qos: unreliable, topic: "unreliable/{i}"}
    - {<<: *receiver, name: apps-unreliable, qos: unreliable, topic: "unreliable/{i}"}
  tolerance: {successRate: 0.02}
