# Battery sensors publish over MQTT-SN, through the built-in gateway, to apps that sleep too.
# The protocol can also be mqtt5 or mqtt311, or amqp with the url of a RabbitMQ.
apiVersion: ebbtide.dev/v1
kind: Scenario
metadata:
  name: publish-subscribe
spec:
  duration: 6s
  warmup: 2s
  groups:
    - &sender
      name: sensors
      role: publisher
      count: 40
      topic: reliable/{i}
      qos: reliable
      protocol: mqttsn
      rate: 3
      lifetime: 3s
      connectivity: {online: 4s, offline: 2s}
      network: {online: 8s, offline: 1s}
    - &receiver
      name: apps
      role: subscriber
      count: 40
      topic: reliable/{i}
      qos: reliable
      protocol: mqttsn
      connectivity: {online: 4s, offline: 2s}
    - {<<: *sender, name: sensors-unreliable, qos: unreliable, topic: "unreliable/{i}"}
    - {<<: *receiver, name: apps-unreliable, qos: unreliable, topic: "unreliable/{i}"}
  tolerance: {successRate: 0.02}
