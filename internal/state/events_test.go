package state

import (
	"testing"
	"testing/synctest"

	"go.uber.org/zap"
)

func TestSlowListenerCostsOnlyEvents(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, resume, heard := new(Hub), make(chan struct{}), 0
		h.events.log = zap.NewNop
		h.Listen(func(Event) { <-resume; heard++ })
		stop := h.Listen(func(Event) { t.Error("a rejected configuration heard an event") })
		stop()
		h.events.emit(issuerEvent{})
		synctest.Wait()
		for range 2 * maxQueued {
			h.events.emit(issuerEvent{})
		}
		close(resume)
		synctest.Wait()
		if heard != maxQueued+1 {
			t.Errorf("heard %d events, want %d", heard, maxQueued+1)
		}
	})
}
