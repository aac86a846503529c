"""The methods: each a network, a logic class and a training objective."""
