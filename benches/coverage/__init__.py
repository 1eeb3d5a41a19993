"""How often the error bars cover the truth, from weak noise to strong."""
