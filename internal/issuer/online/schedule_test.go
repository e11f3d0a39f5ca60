package online

import (
	"encoding/binary"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// A scheduleRig notes when each task runs. A task takes a second.
type scheduleRig struct {
	schedule
	start time.Time

	noteMu   sync.Mutex
	ran      []time.Duration
	released int
}

func newScheduleRig() *scheduleRig {
	r := &scheduleRig{start: time.Now()}
	r.run = func(*task) {
		r.noteMu.Lock()
		r.ran = append(r.ran, time.Since(r.start))
		r.noteMu.Unlock()
		time.Sleep(time.Second)
	}
	r.release = func(*task) { r.released++ } // under the schedule's lock
	return r
}

func (r *scheduleRig) addAt(key uint32, approved int64, due time.Duration) bool {
	t := &task{approved: approved, due: r.start.Add(due).UnixNano()}
	binary.BigEndian.PutUint32(t.who.id[:], key)
	return r.add(t)
}

func (r *scheduleRig) expect(t *testing.T, released int, ran ...time.Duration) {
	t.Helper()
	r.stop()
	if !slices.Equal(r.ran, ran) || r.released != released {
		t.Errorf("tasks ran at %v, and %d were released; want %v and %d", r.ran, r.released, ran, released)
	}
}

func TestRefreshesRunWhenDueAndFourAtATime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newScheduleRig()
		r.addAt(0, 0, time.Hour)
		r.addAt(1, 0, 3*time.Hour)
		for key := range uint32(maxWorkers + 1) {
			r.addAt(2+key, 0, time.Minute)
		}
		time.Sleep(2 * time.Hour)
		r.expect(t, 7, time.Minute, time.Minute, time.Minute, time.Minute, time.Minute+time.Second, time.Hour)
		if r.addAt(9, 0, 0) {
			t.Error("a stopped schedule took a task")
		}
	})
}

func TestAKeyHasOneRefreshForItsLatestApproval(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newScheduleRig()
		if !r.addAt(0, 1, time.Minute) || !r.addAt(0, 3, 3*time.Minute) || !r.addAt(0, 2, 2*time.Minute) {
			t.Error("a key whose task waits is not scheduled")
		}
		time.Sleep(3*time.Minute + time.Second/2)
		if r.addAt(0, 4, 4*time.Minute) {
			t.Error("a task took the place of one that runs")
		}
		time.Sleep(time.Hour)
		r.expect(t, 1, 3*time.Minute)
	})
}

func TestRefreshThatFindsNoRoomIsScheduledLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newScheduleRig()
		for key := range uint32(maxScheduled) {
			if !r.addAt(key, 0, time.Hour) {
				t.Fatalf("license %d found no room", key)
			}
		}
		if r.addAt(maxScheduled, 0, time.Hour) {
			t.Fatalf("%d refreshes wait", len(r.tasks))
		}
		if !r.addAt(0, 1, time.Minute) {
			t.Error("a new verdict did not take its license's place")
		}
		time.Sleep(2 * time.Minute)
		if !r.addAt(maxScheduled, 0, time.Hour) {
			t.Error("the place that came free was not taken")
		}
		r.expect(t, maxScheduled+1, time.Minute)
	})
}
