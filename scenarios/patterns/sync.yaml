# Phones ask kiosks, and stay awake for the reply. One timeout covers the round trip.
# The protocol can also be coap, websocket or mqtt5.
apiVersion: ebbtide.dev/v1
kind: Scenario
metadata:
  name: sync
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
      protocol: http
      rate: 3
      timeout: 3s
      connectivity: {online: 4s, offline: 2s}
      network: {online: 8s, offline: 1s}
    - &receiver
      name: kiosks
      role: server
      count: 40
      topic: reliable/{i}
      qos: reliable
      serve: 10ms
      connectivity: {online: 4s, offline: 2s}
      network: {online: 8s, offline: 1s}
    - {<<: *sender, name: phones-unreliable, qos: unreliable, topic: "unreliable/{i}"}
    - {<<: *receiver, name: kiosks-unreliable, qos: unreliable, topic: "unreliable/{i}"}
  tolerance: {successRate: 0.02}
