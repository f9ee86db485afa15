"""How a run will go, by arithmetic on metadata alone: layouts, memory and cost."""
