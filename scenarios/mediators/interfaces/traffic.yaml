# A traffic service that speaks CoAP and XML. See car.yaml.
apiVersion: ebbtide.dev/v1
kind: Interface
metadata: {name: traffic}
spec:
  protocol: coap
  address: coap://127.0.0.1:5683
  role: provider            # it receives these operations
  operations:
    - name: position
      interaction: one-way
      qos: reliable
      scope: {verb: PUT, uri: "/vehicles/{id}"}
      input:
        media: xml
        root: vehicle
        fields:
          - name: place
            fields:
              - {name: lat, type: number}
              - {name: lon, type: number}
          - {name: speed, type: number}
          - {name: note, type: string, optional: true}
