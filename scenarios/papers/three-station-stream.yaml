# Bouloukakis, 2017 thesis: two hold stations and a continuous one in a row. For `predict` only,
# since the bridge is a claim about two brokers.
apiVersion: ebbtide.dev/v1
kind: Scenario
metadata:
  name: three-station-stream
spec:
  duration: 24h
  brokers:
    - {name: near}
    - {name: far, service: {process: 16}}
  bridges:
    - {from: near, to: far, service: {transmit: 8}, network: {online: 292s, offline: 78s}}
  groups:
    - name: sensor
      role: publisher
      broker: near
      topic: readings
      rate: 0.6
      connectivity: {online: 60s, offline: 600s}
      service: {process: 16}
    - {name: app, role: subscriber, broker: far, topic: readings}
