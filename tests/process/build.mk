.PHONY: soak-kills soak-queues

SOAK_KILLS ?= 2000
SOAK_BLOWS ?= 10000

soak: soak-kills soak-queues

soak-kills: $(BUILD)/tests/kills ## kill the daemon under load, SOAK_KILLS times on each I/O backend
	KILLS=$(SOAK_KILLS) CK_TIMEOUT_MULTIPLIER=$$(($(SOAK_KILLS) / 100 + 1)) $<

soak-queues: $(BUILD)/tests/pipeline $(BUILD)/tests/queue_steps ## SOAK_BLOWS kills and stops in a pipeline
	BLOWS=$(SOAK_BLOWS) CK_TIMEOUT_MULTIPLIER=$$(($(SOAK_BLOWS) / 1000 + 1)) $<
	EVERY_INSTRUCTION=1 CK_TIMEOUT_MULTIPLIER=5 $(BUILD)/tests/queue_steps
