"""The components that ship with npivkit. Each registers through an entry point, as any would."""
