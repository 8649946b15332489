# Phones ask kiosks, and may sleep before the reply. Request and reply each have a lifetime.
# The protocol can also be http, websocket or mqtt5.
apiVersion: ebbtide.dev/v1
kind: Scenario
metadata:
  name: async
spec:
  duration: 6s
  warmup: 2s
  groups:
    - &sender
      name: phones
      role: client
      count: 40
      topic: reliable/{i}
      qos: reliable
      protocol: coap
      interaction: async
      rate: 3
      lifetime: 3s
      connectivity: {online: 4s, offline: 2s}
      network: {online: 8s, offline: 1s}
    - &receiver
      name: kiosks
      role: server
      count: 40
      topic: reliable/{i}
      qos: reliable
      serve: 10ms
      lifetime: 2s
      connectivity: {online: 4s, offline: 2s}
      network: {online: 8s, offline: 1s}
    - {<<: *sender, name: phones-unreliable, qos: unreliable, topic: "unreliable/{i}"}
    - {<<: *receiver, name: kiosks-unreliable, qos: unreliable, topic: "unreliable/{i}"}
  tolerance: {successRate: 0.02}
