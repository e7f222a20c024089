"""What is chosen on the tuning rows: γ, λ and the difficulty."""
