"""A gateway on Scapy's MQTT-SN codec: prints what it decodes, and echoes each publish."""

import socket
import sys

from scapy.contrib import mqttsn as sn

port = socket.socket(type=socket.SOCK_DGRAM)
port.bind(("127.0.0.1", int(sys.argv[1])))
print("ready")
while True:
    datagram, client = port.recvfrom(65535)
    frame = sn.MQTTSN(datagram)
    packet = frame.payload
    shown = ["cleansess", "will", "qos", "duration", "client_id", "topic_name", "will_topic"]
    values = [f"{name}={packet.fields[name]}" for name in shown if packet.fields.get(name)]
    print(sn.PACKET_TYPE[frame.type], *values)
    replies = []
    if frame.type == sn.CONNECT:
        replies = [sn.MQTTSNWillTopicReq()]
    elif frame.type == sn.WILLTOPIC:
        replies = [sn.MQTTSNWillMsgReq()]
    elif frame.type == sn.WILLMSG:
        replies = [sn.MQTTSNConnack()]
    elif frame.type == sn.SUBSCRIBE:
        replies = [sn.MQTTSNSuback(qos=1, mid=packet.mid), sn.MQTTSNRegister(tid=9, mid=1, topic_name="echo/1")]
    elif frame.type == sn.REGISTER:
        replies = [sn.MQTTSNRegack(tid=5, mid=packet.mid)]
    elif frame.type == sn.PUBLISH and packet.tid == 5:
        echo = sn.MQTTSNPublish(qos=1, tid=9, mid=2, data=packet.data)
        replies = [sn.MQTTSNPuback(tid=5, mid=packet.mid), echo]
    elif frame.type == sn.DISCONNECT:
        replies = [sn.MQTTSNDisconnect()]
    for reply in replies:
        port.sendto(bytes(sn.MQTTSN() / reply), client)
