"""From canonical tables to the solver's network, and the tables that a bare inventory lacks."""
