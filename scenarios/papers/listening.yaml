# Bouloukakis et al., JISA 2021, table 4: a message succeeds if its lifetime overlaps one of the
# receiver's listening periods. They last 20 s and start at random, so they may overlap.
apiVersion: ebbtide.dev/v1
kind: Scenario
metadata:
  name: listening
spec:
  duration: 300s
  timeScale: 20
  expiry: exit
  groups:
    - name: senders
      role: publisher
      count: 200
      topic: events/{i}
      rate: 0.1
      lifetime: 10s
    - name: receivers
      role: subscriber
      count: 200
      topic: events/{i}
      connectivity: {online: fixed(20s), every: 20s}
  tolerance: {successRate: 0.02}
