"""What an accelerometer says: stillness, steps, posture and falls."""
