"""What a controller does at its actuators' limits: the limits themselves, and anti-windup."""
