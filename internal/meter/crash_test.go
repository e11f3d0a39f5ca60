package meter

import (
	"bytes"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/codec"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/meter/mapped"
	"github.com/tollgate-gateway/tollgate/policy"
)

func (n *node) status(t *testing.T, limits policy.Limits) Status {
	t.Helper()
	all, _, err := n.Status(t.Context(), Request{Key: testKey, Limits: limits})
	if err != nil {
		t.Fatal(err)
	}
	return all[0]
}

func TestACrashLoopCostsNothing(t *testing.T) {
	for _, shared := range []bool{false, true} {
		story(t, shared, someday, func(t *testing.T, w *world) {
			limits, n := slices.Concat(quota(10_000, policy.Month), rate(10_001, time.Hour)), w.start()
			for range 30 {
				expect(t, "passed", n.use(limits, 33), 33)
				n.crash()
				n = n.again()
			}
			expect(t, "rate used", n.status(t, limits[1:]).Used, 990)
			expect(t, "left", n.use(limits, 10_000), 10_000-990)
			time.Sleep(time.Second)
			expect(t, "billed", w.row().Used[policy.Total], 10_000)
		})
	}
}

func TestAPowerCutCostsHalfAPercentOfTheSmallestQuota(t *testing.T) {
	for small, lost := range map[int64]int64{100: 0, 1000: 5} {
		story(t, false, someday, func(t *testing.T, w *world) {
			large, n := quota(1_000_000, policy.Month), w.start()
			n.use(large, 3, quota(small, policy.Month))
			time.Sleep(time.Second)
			n.cutPower()
			if left := int64(w.start().use(quota(small, policy.Month), 10_000, large)); left > small-3 || left < small-3-lost {
				t.Errorf("%d of %d are left after 3 requests", left, small)
			}
		})
	}
}

func TestABlockPastASpentQuotaDoesNotStandIntoItsNextPeriod(t *testing.T) {
	story(t, false, someday, func(t *testing.T, w *world) {
		large, small, n := quota(1_000_000, policy.Month), quota(100, policy.Day), w.start()
		n.use(large, 2000, small)
		synctest.Wait()
		if w.writes > 130 {
			t.Errorf("%d writes", w.writes)
		}
		w.jumpTo("2027-01-02 10:00:00")
		n.cutPower()
		expect(t, "the next day", w.start().use(small, 200, large), 100)
	})
}

func TestALicenseThatReturnsWaitsForNoWrite(t *testing.T) {
	for name, meanwhile := range map[string]func(*node) *node{
		"idle":      func(n *node) *node { return n },
		"evicted":   func(n *node) *node { n.SetCapacity(0); return n },
		"restarted": func(n *node) *node { _ = n.exit(); return n.again() },
		"killed":    func(n *node) *node { n.crash(); return n.again() },
	} {
		story(t, false, "2027-01-20 10:00:00", func(t *testing.T, w *world) {
			limits, n := slices.Concat(quota(1_000_000, policy.Month), rate(10, time.Second)), w.start()
			n.use(limits, 1)
			for i, when := range []string{"2027-01-20 10:30:00", "2027-01-21 09:00:00", "2027-02-15 09:00:00"} {
				n = meanwhile(n)
				time.Sleep(5 * time.Minute)
				w.jumpTo(when)
				n.fault.Store(int32(refusing))
				expect(t, name+": passed at "+when, n.use(limits, 1), 1)
				n.fault.Store(int32(healthy))
				time.Sleep(time.Second)
				expect(t, name+": billed", w.row().Used[policy.Total], int64(i+2))
			}
			expect(t, name+": billed in February", w.row().Used[policy.Month], 1)
		})
	}
}

func TestAStandingLeaseIsLostInThePeriodOfThePowerCut(t *testing.T) {
	story(t, false, "2027-01-20 10:00:00", func(t *testing.T, w *world) {
		limits, n := quota(10_000, policy.Day), w.start()
		n.use(limits, 1)
		time.Sleep(time.Second)
		w.jumpTo("2027-01-22 10:00:00")
		n.fault.Store(int32(refusing))
		expect(t, "spent unrecorded", n.use(limits, 100), 50)
		n.cutPower()
		n = w.start()
		expect(t, "held that day", n.status(t, limits).Held, 50)
		w.jumpTo("2027-01-23 10:00:00")
		expect(t, "held the next day", n.status(t, limits).Held, 0)
	})
}

func TestAStopNeedsNoTable(t *testing.T) {
	story(t, false, someday, func(t *testing.T, w *world) {
		limits, n := quota(10_000, policy.Total), w.start()
		n.use(limits, 7)
		expect(t, "stopping", n.exit(), nil)
		n.cutPower()
		expect(t, "left", w.start().use(limits, 10_000), 10_000-7)
	})
}

func TestReleaseGivesBackWhatIsLost(t *testing.T) {
	for _, shared := range []bool{false, true} {
		story(t, shared, someday, func(t *testing.T, w *world) {
			limits, n := quota(10_000, policy.Total), w.start()
			n.use(limits, 1)
			time.Sleep(time.Second)
			n.cutPower()
			time.Sleep(lostAfter)
			n = w.start()
			expect(t, "before", n.use(limits, 10_000), 10_000-51)
			released, err := n.Release(t.Context(), testKey.License)
			if err != nil || !slices.Equal(released, []Released{{testKey, 50}}) {
				t.Errorf("got %v, %v", released, err)
			}
			expect(t, "after", n.use(limits, 10_000), 50)
		})
	}
}

func TestCountersStayWithinTheirCapacity(t *testing.T) {
	story(t, false, someday, func(t *testing.T, w *world) {
		const licenses, capacity = 20_000, 1 << 20
		n := w.start()
		n.SetCapacity(capacity)
		use := func(i int) {
			res := &Reservation{Request: Request{Key: ledger.Key{License: strconv.Itoa(i), Meter: "m"}, Limits: quota(1e6, policy.Month), Cost: 1}}
			expect(t, "reserving", n.Reserve(t.Context(), res, w.now()), nil)
			res.Close()
			time.Sleep(time.Millisecond)
		}
		for i := range licenses {
			use(i)
		}
		time.Sleep(time.Minute)
		if n.Bytes() > capacity || n.Active() < licenses/10 {
			t.Errorf("%d licenses take %d bytes", n.Active(), n.Bytes())
		}
		latest := false
		n.with(ledger.Key{License: strconv.Itoa(licenses - 1), Meter: "m"}, func(*account) { latest = true })
		expect(t, "the latest has stayed", latest, true)
	})
}

func TestWhatReservedNothingIsCountedAfterItsHour(t *testing.T) {
	for _, shared := range []bool{false, true} {
		story(t, shared, "2027-01-01 10:59:59", func(t *testing.T, w *world) {
			limits, n := quota(1000, policy.Total), w.start()
			res, err := n.reserve(limits, 0)
			expect(t, "reserving", err, nil)
			time.Sleep(2 * time.Second)
			n.use(limits, 1)
			time.Sleep(2 * time.Second)
			res.Commit(50)
			time.Sleep(time.Second)
			expect(t, "billed", w.row().Used[policy.Total], 51)
		})
	}
}

func TestAPanicUnderALockEndsTheProcess(t *testing.T) {
	const child = "METER_TEST_PANICS"
	if os.Getenv(child) != "" {
		defer func() { _ = recover() }() // as an HTTP server does
		broken := new(Meter)
		broken.shardOf(testKey.License).addLive(&account{key: testKey, localView: localView{standing: true, syncedAt: 1}})
		_ = broken.Reserve(t.Context(), &Reservation{Request: Request{Key: testKey}}, time.UnixMicro(1))
		return
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run", "^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), child+"=1")
	if out, err := cmd.CombinedOutput(); err == nil || !bytes.Contains(out, []byte("index out of range")) || !bytes.Contains(out, []byte("(*Meter).decide")) {
		t.Errorf("got %v, after:\n%s", err, out)
	}
}

func TestACellOfAnotherShapeIsDamaged(t *testing.T) {
	encode := func(a *account, flags summaryFlags) []byte {
		var c codec.Codec
		a.fields(&c, &summary{flags: flags})
		return c.Data
	}
	whole := encode(&account{localView: localView{leases: make([]lease, 1)}}, standing)
	expect(t, "whole", new(account).decode(whole), nil)
	for name, value := range map[string][]byte{
		"short": whole[:len(whole)-1], "long": append(slices.Clone(whole), 0), "standing with no lease": encode(new(account), standing),
	} {
		expect(t, name, new(account).decode(value), mapped.ErrDamaged)
	}
}
