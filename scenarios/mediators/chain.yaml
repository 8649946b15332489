# WebSocket senders reach one MQTT subscriber through two mediators joined by a bus, as in section
# 3.4.2 of Bouloukakis's thesis "Enabling Emergent Mobile Systems in the IoT" (2017).
# For another bus, change the protocol of `bus-out` and `bus-in`.
apiVersion: ebbtide.dev/v1
kind: Scenario
metadata:
  name: mediator-chain
spec:
  duration: 20s
  warmup: 2s
  groups:
    - name: senders
      role: client
      count: 300
      protocol: websocket
      topic: readings
      rate: 1
      arrivals: periodic
      payload: 284
      body:
        template: '{"header": "{{header}}", "speed": {{int(0, 130)}}, "pad": "{{pad}}"}'
    - {name: entry, role: server, protocol: websocket, topic: readings}
    - {name: bus-out, role: client, protocol: http, topic: bus/readings}
    - {name: bus-in, role: server, protocol: http, topic: bus/readings}
    - {name: exit, role: publisher, topic: readings}
    - {name: subscriber, role: subscriber, topic: readings}
  mediators:
    - {name: first, from: entry, to: bus-out, convert: xml}
    - {name: second, from: bus-in, to: exit, convert: json}
  checks:
    - {metric: successRate, min: 0.999}
    - {metric: p50, max: 100ms}
  tolerance: {successRate: 0.02}
