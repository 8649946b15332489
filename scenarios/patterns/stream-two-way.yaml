# Viewers open a stream on a camera, suspend it and resume it. Only the frames of their
# sessions are expected. The protocol can also be http or websocket.
apiVersion: ebbtide.dev/v1
kind: Scenario
metadata:
  name: stream-two-way
spec:
  duration: 6s
  warmup: 2s
  groups:
    - &sender
      name: cameras
      role: producer
      count: 40
      topic: reliable/{i}
      qos: reliable
      protocol: coap
      rate: 5
      lifetime: 3s
      connectivity: {online: 4s, offline: 2s}
      network: {online: 8s, offline: 1s}
    - &receiver
      name: viewers
      role: consumer
      count: 40
      topic: reliable/{i}
      qos: reliable
      session: {online: 5s, offline: 2s}
      lifetime: 3s
      connectivity: {online: 4s, offline: 2s}
    - {<<: *sender, name: cameras-unreliable, qos: unreliable, topic: "unreliable/{i}"}
    - {<<: *receiver, name: viewers-unreliable, qos: unreliable, topic: "unreliable/{i}"}
  tolerance: {successRate: 0.02}
