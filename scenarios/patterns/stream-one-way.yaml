# Each camera pushes frames to its viewer, unasked. The protocol can also be coap or http.
apiVersion: ebbtide.dev/v1
kind: Scenario
metadata:
  name: stream-one-way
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
      protocol: websocket
      rate: 3
      lifetime: 3s
      connectivity: {online: 4s, offline: 2s}
      network: {online: 8s, offline: 1s}
    - &receiver
      name: viewers
      role: consumer
      count: 40
      topic: reliable/{i}
      qos: reliable
      connectivity: {online: 4s, offline: 2s}
    - {<<: *sender, name: cameras-unreliable, qos: unreliable, topic: "unreliable/{i}"}
    - {<<: *receiver, name: viewers-unreliable, qos: unreliable, topic: "unreliable/{i}"}
  tolerance: {successRate: 0.02}
