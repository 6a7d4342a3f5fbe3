"""From a long table to a `Panel`. Every refusal of a bad panel is here."""
