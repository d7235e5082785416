"""The links that carry a device's bytes: Bluetooth Low Energy and serial ports."""
