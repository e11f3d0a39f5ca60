package revocation_test

import (
	"context"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// storedNotice holds a notice as it is stored.
type storedNotice struct{ at time.Time }

func (storedNotice) DeleteRevocations(context.Context, []revocation.Entry) error { return nil }

func (s storedNotice) Revocations(_ context.Context, visit func(revocation.Entry)) error {
	visit(revocation.Entry{ID: "notice1/ba7816bf8f01cfea/license:a/hard", At: s.at, Origin: "01700000000000000 e3b0c44298fc1c14"})
	return nil
}

func (storedNotice) PutRevocations(context.Context, []revocation.Entry) error { return nil }

func TestStoredNoticeHoldsUntilPruned(t *testing.T) {
	at, subject := time.Unix(1_700_000_001, 0), revocation.About("license", "A")
	set, err := revocation.Load(storedNotice{at})
	if err != nil || len(set.Entries()) != 0 {
		t.Fatal(err, set.Entries())
	}
	expect := func(issuer string, began time.Duration, want bool) {
		t.Helper()
		if outdated, hard := set.Outdated(issuer, revocation.Moment{At: at.Add(began)}, subject); outdated != want || hard != want {
			t.Errorf("%s, %s: outdated %t and hard %t, want %t", issuer, began, outdated, hard, want)
		}
	}
	expect("abc", -time.Second, true)
	expect("abc", time.Second, false)
	expect("other", -time.Second, false)
	for happened, want := range map[time.Time]bool{at.Add(-time.Second): false, at: true} {
		if _, news := set.NextNotice("abc", revocation.Notice{Subject: subject, Hard: true, Happened: happened}); news != want {
			t.Errorf("event at %s: news is %t", happened, news)
		}
	}
	for _, kept := range []bool{true, false} {
		if _, err := set.Prune(at); err != nil {
			t.Fatal(err)
		}
		expect("abc", -2*time.Second, kept)
		at = at.Add(time.Second)
	}
}
