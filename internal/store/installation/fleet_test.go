package installation

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

func TestAFleetGivesOneReport(t *testing.T) {
	redis := newDisk(t)
	a, b := newNode(t, redis, epoch), newNode(t, redis, epoch)
	a.NoteSeats("site", 4)
	b.NoteSeats("site", 6)
	a.pass(time.Second)
	b.pass(time.Second)
	one, two := a.report(), b.report()
	breaksAre(t, one, two)
	equal(t, "sequence", two.Sequence, 2)
	equal(t, "peak", one.Licenses[0].Days[0].PeakSeats, 6)

	a.pass(shareEvery)
	before := redis.writes
	a.pass(shareEvery)
	b.pass(shareEvery)
	equal(t, "writes with no news", redis.writes, before)
}

func TestANodesWrongClockIsItsOwn(t *testing.T) {
	redis := newDisk(t)
	a, b := newNode(t, redis, epoch), newNode(t, redis, epoch)
	a.save()
	b.save()
	b.setClock(3650 * day)
	a.pass(shareEvery)
	a.timeIs(shareEvery)
	a.stepsAre(Forward)

	newNode(t, redis, epoch.Add(-30*day)).save()
	equal(t, "steps of a new node that is behind", a.report().SecondsBack, int64((30*day+shareEvery)/time.Second))
}

func TestAFleetOutlastsItsRedis(t *testing.T) {
	redis := newDisk(t)
	a := newNode(t, redis, epoch)
	one := a.report()
	redis.down = true
	a.NoteSeats("site", 9)
	is(t, a.Tick(t.Context()), errDown)
	_, err := a.tryReport()
	is(t, err, errDown)
	a.boot()

	redis.down = false
	redis.put(t, historyKey, nil)
	b := newNode(t, redis, epoch.Add(-time.Minute)) // it finds Redis empty, and seems the older
	b.save()
	a.install(epoch)
	two := b.report()
	breaksAre(t, one, two)
	equal(t, "peak", two.Licenses[0].Days[0].PeakSeats, 9)

	redis.put(t, historyKey, []byte("\x01damaged"))
	breaksAre(t, two, b.report())
	redis.put(t, historyKey, []byte("\x02newer"))
	_, err = b.tryReport()
	is(t, err, ErrNewer)
	equal(t, "the newer value", string(must(redis.Get(t.Context(), historyKey))), "\x02newer")
}

func TestAGatewayTakesItsInstallationIntoAFleet(t *testing.T) {
	redis, m := newDisk(t), newSite(t)
	one := m.report()
	other := newNode(t, redis, epoch)
	other.save()
	m.config.Shared = func() store.Collection { return redis }
	m.restart(0)
	m.pass(time.Second)
	breaksAre(t, one, other.report())
}

func TestHistoriesMergeInAnyOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	draw := func() history {
		id := random.IntN(2)
		h := history{ID: fmt.Sprint("id", id), InstalledAt: epoch.AddDate(0, 0, id), Reports: random.Int64N(3), Keys: []sealedKey{{Number: random.IntN(3)}}}
		for range 80 {
			n := random.IntN(300)
			h.addStep(Step{Kind: []StepKind{Back, Forward}[n%2], From: epoch, To: epoch.AddDate(0, 0, n%7), Number: int64(n)})
			date := epoch.AddDate(0, 0, random.IntN(9)).Format(time.DateOnly)
			h.merge(Evidence{Licenses: []License{{ID: fmt.Sprint(n % 5), Days: []Day{{date, random.Int64N(9), random.IntN(9)}}}}})
		}
		return h
	}
	for range 30 {
		a, b := draw(), draw()
		merged := a.merged(b)
		want := string(encode(merged))
		equal(t, "the other way round", string(encode(b.merged(a))), want)
		equal(t, "a second time", string(encode(merged.merged(a).merged(b))), want)
	}
}
