# Sensors push readings straight to gateways, and expect no reply. A reliable sensor holds
# a reading until both ends are online. The protocol can also be http or websocket.
apiVersion: ebbtide.dev/v1
kind: Scenario
metadata:
  name: one-way
spec:
  duration: 6s
  warmup: 2s
  groups:
    - &sender
      name: sensors
      role: client
      count: 40
      topic: reliable/{i}
      qos: reliable
      protocol: coap
      rate: 3
      lifetime: 3s
      connectivity: {online: 4s, offline: 2s}
      network: {online: 8s, offline: 1s}
    - &receiver
      name: gateways
      role: server
      count: 40
      topic: reliable/{i}
      qos: reliable
      connectivity: {online: 4s, offline: 2s}
    - {<<: *sender, name: sensors-unreliable, qos: unreliable, topic: "unreliable/{i}"}
    - {<<: *receiver, name: gateways-unreliable, qos: unreliable, topic: "unreliable/{i}"}
  tolerance: {successRate: 0.02}
