"""Tables as people and instruments save them: drives, tracks and measurements."""
