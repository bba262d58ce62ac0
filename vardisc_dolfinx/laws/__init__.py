"""The pointwise laws that turn q = reference - B*p / alpha into a control."""
