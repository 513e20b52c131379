"""The least change of a network's weights, by cutting planes on its outputs."""
