"""The ground-refl command."""
