"""The forward method, its tests of a solution, and the KKT system that both passes solve."""
