"""The polygon form, which heads predict: atoms beside a density that is linear between nodes. Its CRPS is closed."""
