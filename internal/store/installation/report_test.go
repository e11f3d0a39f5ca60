package installation

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

func TestAReportHasEachDay(t *testing.T) {
	m := newSite(t)
	m.NoteSeats("site", 3)
	m.NoteSeats("site", 1)
	m.restart(0)
	m.NoteSeats("site", 2)
	m.pass(day)
	m.install(epoch)
	m.pass(day)
	m.NoteSeats("site", 1)
	m.used = map[string]int64{"2030-03-01": 70, "2030-03-03": 5}
	want := []Day{{"2030-03-01", 70, 3}, {"2030-03-02", 0, 0}, {"2030-03-03", 5, 1}}
	r := m.report()
	same(t, "days", r.Licenses[0].Days, want)
	equal(t, "site license", r.Licenses[0].Site, true)
	equal(t, "store made", *r.StoreMadeAt, epoch)
	m.used = nil
	same(t, "days, once the ledger has lost them", m.report().Licenses[0].Days, want)
}

func TestAnOlderStoreHasNoDate(t *testing.T) {
	m := newMachine(t)
	m.config.StoreMade = time.Time{}
	m.restart(day)
	r := m.report()
	equal(t, "store made", r.StoreMadeAt, nil)
	equal(t, "installed", r.InstalledAt, epoch.Add(day))
}

func TestContinuity(t *testing.T) {
	m := newSite(t)
	one := m.report()
	copied := m.disk().clone(t)
	m.restart(day)
	two, three := m.report(), m.report()
	breaksAre(t, one, three)
	breaksAre(t, two, two)
	breaksAre(t, one, newSite(t).report(), OtherInstallation)

	m.config.Local = copied.clone(t)
	m.boot()
	breaksAre(t, two, m.report(), RolledBack)
	m.report()
	breaksAre(t, three, m.report(), RolledBack)

	m.config.Local, m.config.Backup = copied, epoch
	m.boot()
	restored := m.report()
	breaksAre(t, one, restored, Restored)
	m.restart(day)
	breaksAre(t, restored, m.report())
}

func TestAReportThatIsNotStoredIsNotGiven(t *testing.T) {
	m := newSite(t)
	m.disk().down = true
	_, err := m.tryReport()
	is(t, err, errDown)
}

func TestChangingTheSecret(t *testing.T) {
	m := newSite(t)
	one := m.report()
	seed := m.history.openKey(m.sealer).Seed()
	equal(t, "the key is in the clear", bytes.Contains(m.history.Keys[0].Sealed, seed), false)
	old := m.sealer
	m.sealer = store.NewSealer([]byte("next"), []byte("secret"))
	m.pass(time.Second)
	next := store.NewSealer([]byte("next"), nil)
	m.sealer = next
	m.boot()
	breaksAre(t, one, m.report())

	m.sealer = old // it no longer opens the key
	breaksAre(t, one, m.report(), OtherKey)
	m.sealer = next
	breaksAre(t, one, m.report())
}

func TestFloodsLeaveTheirMark(t *testing.T) {
	m := newSite(t)
	m.NoteSeats("site", 99)
	one := m.report()
	m.setClock(-time.Hour)
	for range MaxDays + 5 {
		m.now.Wall = m.now.Wall.Add(day)
		m.NoteSeats("site", 1)
		m.gather()
	}
	for i := range maxNoted + 5 {
		m.NoteSeats(fmt.Sprint("other-", i), 1)
	}
	equal(t, "licenses in memory", m.noted.Size(), maxNoted)
	r := m.report()
	equal(t, "steps", len(r.Steps), MaxSteps)
	equal(t, "steps counted", r.StepCount, MaxDays+6)
	equal(t, "the first step", r.Steps[0].Kind, Back)
	equal(t, "licenses", len(r.Licenses), MaxLicenses)
	equal(t, "licenses omitted", r.LicensesOmitted, true)
	equal(t, "days", len(r.Licenses[0].Days), MaxDays)
	equal(t, "omitted through", r.Licenses[0].OmittedThrough, "2030-03-06")
	equal(t, "omitted peak", r.Licenses[0].OmittedPeak, 99)

	m.history.Evidence = Evidence{} // which only slows the signing
	for m.history.Reports < MaxLinks {
		must(m.nextReport(&m.history, m.now))
	}
	breaksAre(t, one, m.report())
	r = m.report()
	breaksAre(t, one, r, Unlinked)
	equal(t, "links", len(r.Earlier), MaxLinks)
}

func fixture(name string) []byte { return must(os.ReadFile("testdata/" + name)) }

func TestAReportSurvivesBeingSavedAgain(t *testing.T) {
	file := fixture("report1.json")
	var fields map[string]json.RawMessage
	check(t, json.Unmarshal(file, &fields))
	crlf := bytes.ReplaceAll(file, []byte("\n"), []byte("\r\n"))
	for name, saved := range map[string][]byte{
		"with a mark":     append([]byte("\ufeff"), crlf...),
		"as UTF-16":       must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(crlf)),
		"sorted, compact": must(json.Marshal(fields)),
		"with escapes":    bytes.ReplaceAll(file, []byte(`"site"`), []byte(`"\u0073ite"`)),
	} {
		if r, err := Verify(saved); err != nil || r.Digest() != must(Verify(file)).Digest() {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAlteredReports(t *testing.T) {
	text := string(fixture("report1.json"))
	for _, change := range [][2]string{
		{`"peak_seats": 7`, `"peak_seats": 1`},
		{`"peak_seats": 7`, `"peak_seats": 1, "peak_seats": 7`},
		{`"peak_seats": 7`, `"peak_seats": 7, "Peak_Seats": 1`},
		{`"licenses_omitted": false,`, ``},
		{`"signature": "`, `"signature": "00`},
		{`"tollgate_site_report": 1,`, ``},
		{"\n}", "\n}{}"},
		{"\n}", ""},
		{`"nonce"`, `"deep": ` + strings.Repeat("[", 100_000)},
	} {
		if !strings.Contains(text, change[0]) {
			t.Fatalf("the fixture lacks %s", change[0])
		}
		_, err := Verify([]byte(strings.Replace(text, change[0], change[1], 1)))
		is(t, err, ErrAltered)
	}
	_, err := Verify([]byte(strings.Replace(text, `report": 1`, `report": 2`, 1)))
	is(t, err, ErrNewer)
	_, err = Verify([]byte(`{"hello": 1}`))
	is(t, err, ErrNotReport)
}

func TestFormat1StillOpens(t *testing.T) {
	m := newMachine(t)
	var values map[string]json.RawMessage
	check(t, json.Unmarshal(fixture("format1.json"), &values))
	for key, value := range values {
		m.disk().put(t, key, append([]byte{1}, value...))
	}
	m.config.Backup = epoch
	m.boot()
	m.timeIs(2 * day)
	r := m.report()
	breaksAre(t, must(Verify(fixture("report1.json"))), r)
	same(t, "days", r.Licenses[0].Days, []Day{{"2030-03-01", 70, 7}})
	m.stepsAre(Back, BackWhileStopped)
}

func TestAValueThatCannotBeReadIsRefused(t *testing.T) {
	for value, want := range map[string]error{"\x02{}": ErrNewer, "\x01{": errDamaged} {
		for _, key := range []string{nodeKey, historyKey} {
			m := newMachine(t)
			m.disk().put(t, key, []byte(value))
			_, err := Open(t.Context(), m.config)
			is(t, err, want)
		}
	}
}

func FuzzVerify(f *testing.F) {
	file := fixture("report1.json")
	want := must(json.Marshal(must(Verify(file))))
	f.Add(file)
	f.Fuzz(func(t *testing.T, changed []byte) {
		if r, err := Verify(changed); err == nil && !bytes.Equal(must(json.Marshal(r)), want) {
			t.Errorf("accepted %q", changed)
		}
	})
}
