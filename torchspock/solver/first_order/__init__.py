"""The Chambolle-Pock operators, and Anderson's directions."""
