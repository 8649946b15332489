"""The mqtt-sn-12 client: publishes at each QoS, and prints a message of its subscription."""

import sys
import time

from mqttsn12.client.MqttSnClient import MqttSnClient, MqttSnListener, MqttSnMessage


class Printer(MqttSnListener):
    heard = False

    def message_arrived(self, msg: MqttSnMessage) -> None:
        print(msg.get_topic_name(), msg.get_payload().decode())
        self.heard = True


client, printer = MqttSnClient(), Printer()
client.set_client_id("python")
client.set_will("up/will", "gone", 1, False)
client.open("127.0.0.1", int(sys.argv[1]))
client.datagram_socket.bind(("127.0.0.1", 0))
client.send_connect()
for qos in range(3):
    client.send_publish(f"up/{qos}", b"x" * 300, qos)
client.send_subscribe("down/state", 1, printer)
deadline = time.monotonic() + 30
while not printer.heard and time.monotonic() < deadline:
    client.polling()
    time.sleep(0.01)
client.send_disconnect()
