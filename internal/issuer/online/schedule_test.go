package online

import (
	"encoding/binary"
	"testing"
	"time"
)

func TestRefreshThatFindsNoRoomIsScheduledLater(t *testing.T) {
	var s Source
	defer s.refresh.stop()
	use := func(n uint32, st *state) bool {
		var who subject
		binary.BigEndian.PutUint32(who.id[:], n)
		st.refreshAt.Store(time.Now().Add(time.Hour).UnixNano())
		s.scheduleRefresh(who, st)
		return st.scheduled.Load()
	}
	for n := range uint32(maxScheduled) {
		if !use(n, new(state)) {
			t.Fatalf("license %d found no room", n)
		}
	}
	late := new(state)
	if use(maxScheduled, late) || len(s.refresh.tasks) != maxScheduled {
		t.Fatalf("%d refreshes wait", len(s.refresh.tasks))
	}
	if !use(0, new(state)) {
		t.Error("a new verdict did not take its license's place")
	}
	done := s.refresh.tasks[subject{}.id]
	done.timer.Stop()
	s.refresh.next(done)
	if !use(maxScheduled, late) {
		t.Error("the place that came free was not taken")
	}
}
