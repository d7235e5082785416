"""What travels between parts: records, topics, payloads, the MQTT client and broker."""
