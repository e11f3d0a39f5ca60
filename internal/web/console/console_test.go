package console

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

func TestEveryScriptIsInThePageAndWritesNoMarkup(t *testing.T) {
	names, err := fs.Glob(files, "page/*.js")
	if err != nil || len(names) != len(scripts) {
		t.Fatalf("got the files %v, %v; want %v", names, err, scripts)
	}
	for _, name := range names {
		text := read(path.Base(name))
		if !strings.Contains(page, text) {
			t.Errorf("the page lacks %s", name)
		}
		for _, banned := range []string{"innerHTML", "insertAdjacentHTML", "localStorage.", "sessionStorage.", "</script"} {
			if strings.Contains(text, banned) {
				t.Errorf("%s has %s", name, banned)
			}
		}
	}
}

func TestASessionExpiresAndCannotBeAltered(t *testing.T) {
	now := time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	s := sessions{secret: []byte("secret"), now: now}
	value := s.cookieValue(&session{"ID", now.Add(sessionLife)})
	if got := s.parse(value); got == nil || got.id != "ID" {
		t.Fatalf("got %v", got)
	}
	later, otherToken, otherSecret := s, s, s
	later.now = now.Add(sessionLife)
	otherToken.token[0]++
	otherSecret.secret = []byte("another")
	for name, got := range map[string]*session{
		"at its expiry":        later.parse(value),
		"under another token":  otherToken.parse(value),
		"under another secret": otherSecret.parse(value),
		"with another id":      s.parse("X" + value),
		"with a later expiry":  s.parse(strings.Replace(value, ".", ".1", 1)),
		"empty":                s.parse(""),
	} {
		if got != nil {
			t.Errorf("a cookie %s is accepted", name)
		}
	}
}

func TestOneScanServesAllCallers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const takes = 5 * time.Second
		var scans atomic.Int64
		c := surveyCache{scan: func() (*survey, error) {
			n := scans.Add(1)
			time.Sleep(takes)
			if n == 3 {
				return nil, errors.New("the store is down")
			}
			return &survey{totals: totals{Licenses: int(n)}}, nil
		}}
		want := func(ctx context.Context, scan int, fails bool) {
			t.Helper()
			if got, err := c.get(ctx); got == nil || got.totals.Licenses != scan || (err != nil) != fails {
				t.Errorf("got %v, %v; want scan %d", got, err, scan)
			}
		}
		var callers sync.WaitGroup
		for range 20 {
			callers.Go(func() { want(t.Context(), 1, false) })
		}
		callers.Wait()
		time.Sleep(restFactor*takes - time.Second)
		want(t.Context(), 1, false)

		time.Sleep(time.Second)
		hurried, cancel := context.WithTimeout(t.Context(), surveyWait)
		defer cancel()
		want(hurried, 1, false)
		want(t.Context(), 2, false)

		time.Sleep(restFactor * takes)
		want(t.Context(), 2, true)
	})
}

func TestARankingKeepsTheLowest(t *testing.T) {
	var r ranking
	for i := range 100 {
		n := i * 37 % 100
		r.offer(fmt.Sprint(n), float64(n))
	}
	var got []string
	for _, each := range r {
		got = append(got, each.id)
	}
	if want := strings.Fields("0 1 2 3 4 5 6 7 8 9"); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestAnExportIsBounded(t *testing.T) {
	totals := map[record.State]int{record.Active: maxExport, record.Expired: 1}
	if err := checkExportSize(totals, record.Active); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	if checkExportSize(totals, "") == nil {
		t.Error("a list past the limit is exported")
	}
}
