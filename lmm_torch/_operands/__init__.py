"""How every package reads its operands: numbers, windows and images."""
