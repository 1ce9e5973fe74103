"""Screens for what passes every row check, yet ruins a study."""
