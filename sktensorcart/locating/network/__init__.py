"""Locate many transmissions, and learn the network from them. Levels are in dB throughout."""
