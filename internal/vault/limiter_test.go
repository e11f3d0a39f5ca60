package vault

import (
	"testing"
	"time"
)

func TestLimiterIsPerLicense(t *testing.T) {
	f := newLicenseLimiter()
	now := time.Now()
	for range unbilledBurst + 10 {
		f.recordUnbilled("idle", now)
	}
	if f.admit("idle", 0, now) != time.Minute || f.admit("idle", 0, now.Add(time.Minute)) != 0 {
		t.Error("ten unbilled calls too many do not cost a minute")
	}
	for range unbilledBurst + 10 {
		f.recordProviderError("unlucky", now)
	}
	if wait := f.admit("unlucky", 0, now); wait != unbilledEvery {
		t.Errorf("a provider's outage costs a wait of %v", wait)
	}
	if f.admit("big", maxBuffered/4, now) != 0 || f.admit("big", 1, now) == 0 || f.admit("other", 1, now) != 0 {
		t.Error("a license does not get a quarter of the room")
	}
	f.release("big", maxBuffered/4)
	if f.admit("big", 1, now) != 0 {
		t.Error("room is not given back")
	}
}
