"""How is a network repaired, and proved solvable, for a whole box of inputs?"""
