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

func TestFreeCallsHoldUpNoBilledOne(t *testing.T) {
	l, now := newLicenseLimiter(), time.Now()
	admitted := 0
	for range 2 * freeBurst {
		if l.admitFree("agent", now) == 0 {
			admitted++
		}
	}
	if admitted != freeBurst+1 || l.admit("agent", 0, now) != 0 || l.admitFree("other", now) != 0 || l.admitFree("agent", now.Add(freeEvery)) != 0 {
		t.Errorf("%d free calls were admitted, or they held up others", admitted)
	}
}
