package installation

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/verify"
)

func TestSettingTheClockBackGainsNothing(t *testing.T) {
	m := newSite(t)
	m.pass(10 * day)
	m.setClock(-9 * day)
	m.timeIs(10 * day)
	m.pass(day)
	m.timeIs(11 * day)
	equal(t, "behind", m.Behind(), 9*day)
	m.restart(0)
	m.timeIs(11 * day)
	m.restart(-day)
	m.pass(time.Hour)
	m.timeIs(11*day + time.Hour)
	m.setClock(10 * day)
	equal(t, "behind", m.Behind(), 0)
	m.stepsAre(Back, BackWhileStopped, Forward)
	equal(t, "seconds back", m.report().SecondsBack, int64(10*day/time.Second))
}

func TestAFrozenClockShowsThroughRestarts(t *testing.T) {
	m := newSite(t)
	for range 4 {
		m.move(0, 2*time.Minute)
		m.restart(0)
	}
	m.timeIs(8 * time.Minute)
	m.stepsAre(Back)
}

func TestACrashForgetsLittle(t *testing.T) {
	m := newSite(t)
	m.setClock(-day)
	for range 7 {
		m.pass(time.Second)
	}
	m.boot()
	m.timeIs(saveEveryBehind)
}

func TestSmallCorrectionsAreNoSteps(t *testing.T) {
	m := newSite(t)
	m.setClock(-2 * time.Minute)
	equal(t, "behind", m.Behind(), 0)
	m.setClock(3 * time.Minute)
	m.restart(30 * day)
	m.stepsAre()
}

func TestOnlyANewlyDatedLicenseMendsAClockThatWasAhead(t *testing.T) {
	m := newSite(t)
	m.restart(3650 * day)
	m.restart(-3640 * day)
	m.install(epoch.Add(-day))
	m.install(epoch.Add(-2 * day))
	m.timeIs(3650 * day)
	m.NoteLicense("site", epoch.Add(9*day))
	m.timeIs(10 * day) // with no tick between
	m.stepsAre(BackWhileStopped, NewLicense)

	m.pass(400 * day)
	m.restart(-400 * day)
	m.install(epoch.Add(9 * day))
	m.timeIs(410 * day)
}

func TestALicenseTakesTheTimeNoFurtherBackThanItsDate(t *testing.T) {
	m := newSite(t)
	m.pass(100 * day)
	m.setClock(-100 * day)
	m.install(SignedDate(&verify.License{Source: "registry", IssuedAt: epoch.Add(50 * day)}))
	m.timeIs(100 * day)
	m.install(SignedDate(&verify.License{IssuedAt: epoch.Add(-day), Keygen: &verify.KeygenDetails{At: epoch.Add(99 * day)}}))
	m.timeIs(99 * day)
}

func TestACorrectionRevivesNoOlderLicense(t *testing.T) {
	m := newSite(t)
	old, spare := epoch.Add(-day), epoch.Add(10*day)
	m.pass(400 * day)
	m.setClock(-400 * day)
	equal(t, "the time for the spare key", m.Time(m.now.Wall, spare), spare)
	m.timeIs(400 * day) // to check a key changes nothing
	m.install(spare)
	m.restart(0)
	m.pass(day)
	equal(t, "the time for the spare key", m.Time(m.now.Wall, spare), spare.Add(day))
	equal(t, "the time for the old key", m.Time(m.now.Wall, old), epoch.Add(401*day))
}

func TestALicenseFromTheFutureDoesNoHarm(t *testing.T) {
	m := newSite(t)
	m.install(epoch.AddDate(50, 0, 0))
	m.install(time.Unix(1<<62, 0))
	m.timeIs(0)
	m.restart(365 * day)
	m.restart(-365 * day)
	m.install(epoch)
	m.timeIs(0)
}

func TestAJumpThatIsUndone(t *testing.T) {
	for name, c := range map[string]struct {
		wait, back, want time.Duration
	}{
		"soon":         {time.Hour, 365 * day, time.Hour},
		"too late":     {2 * day, 365 * day, 367 * day},
		"only in part": {time.Hour, 300 * day, 365*day + time.Hour},
		"and more":     {time.Hour, 400 * day, 365*day + time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			m := newSite(t)
			m.setClock(365 * day)
			m.pass(c.wait)
			m.setClock(-c.back)
			m.timeIs(c.want)
		})
	}
}

func TestUndoingAJumpKeepsWhatWasRememberedBefore(t *testing.T) {
	m := newSite(t)
	m.setClock(-30 * day)
	m.setClock(365 * day)
	m.setClock(-365 * day)
	m.timeIs(0)
	m.stepsAre(Back, Forward, Back, Undone)
}

func TestTheTimeKeepsUpWithTheTimeServed(t *testing.T) {
	for seed := range uint64(5) {
		random, m := rand.New(rand.NewPCG(seed, 0)), newSite(t)
		var served time.Duration
		for range 100 {
			by := time.Duration(random.IntN(7)-3) * day
			switch random.IntN(4) {
			case 0:
				m.restart(by)
			case 1:
				m.setClock(by)
			case 2:
				m.install(epoch.Add(-day))
			default:
				m.move(time.Duration(random.IntN(2))*time.Hour, time.Hour)
				served += time.Hour
			}
			if got := m.Time(m.now.Wall, time.Time{}).Sub(epoch); got < served {
				t.Fatalf("seed %d: %v have been served, and the time has moved by %v", seed, served, got)
			}
		}
	}
}

func TestAnUnusedInstallationWritesNothing(t *testing.T) {
	m := newMachine(t)
	m.pass(day)
	m.setClock(-day)
	m.Behind()
	m.save()
	_, err := m.tryReport()
	is(t, err, ErrNone)
	equal(t, "writes", m.disk().writes, 0)
}

func TestRequestsCostNoAllocationAndNoWrite(t *testing.T) {
	m := newSite(t)
	m.NoteSeats("site", 5)
	m.pass(time.Second)
	before := m.disk().writes
	equal(t, "allocations", testing.AllocsPerRun(100, func() {
		m.Time(epoch, time.Time{})
		m.NoteLicense("site", epoch.Add(-day))
		m.NoteSeats("site", 4)
	}), 0)
	m.pass(time.Second)
	equal(t, "writes", m.disk().writes, before)
}
