package vault

import (
	"testing"
	"time"
)

func TestOneLicenseCannotTakeAll(t *testing.T) {
	f := newLimiter()
	now := time.Now()
	for range unbilledBurst + 10 {
		f.unbilled("idle", now)
	}
	if f.enter("idle", 0, now) != time.Minute || f.enter("idle", 0, now.Add(time.Minute)) != 0 {
		t.Error("ten unbilled calls too many do not cost a minute")
	}
	for range unbilledBurst + 10 {
		f.failed("unlucky", now)
	}
	if wait := f.enter("unlucky", 0, now); wait != unbilledEvery {
		t.Errorf("a provider's outage costs a wait of %v", wait)
	}
	if f.enter("big", maxBuffered/4, now) != 0 || f.enter("big", 1, now) == 0 || f.enter("other", 1, now) != 0 {
		t.Error("a license does not get a quarter of the room")
	}
	f.leave("big", maxBuffered/4)
	if f.enter("big", 1, now) != 0 {
		t.Error("room is not given back")
	}
}
