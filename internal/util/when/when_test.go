package when_test

import (
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/when"
)

// now is 2028-01-31T10:00:00.5Z, the end of a long month in a leap year.
var now = time.Date(2028, 1, 31, 12, 0, 0, 5e8, time.FixedZone("", 2*60*60))

func TestExpiry(t *testing.T) {
	for want, texts := range map[string][]string{
		"2030-12-31T23:59:59Z": {
			"2030-12-31", " 2030/12/31\u00a0", "31.12.2030", "31/12/2030", "12/31/2030",
			"31 Dec 2030", "31-dec-2030", "December 31, 2030",
		},
		"2030-03-03T23:59:59Z": {"3/3/2030", "2030-3-3"},
		"2030-12-31T18:00:00Z": {
			"2030-12-31T18:00:00Z", "2030-12-31t18:00:00.750z", "2030-12-31 18:00", "2030-12-31T20:00:00+02:00",
			"2030-12-31 13:00:00 -0500", "2030-12-31 18:00:00+00", "2030-12-31 18:00 UTC", "12/31/2030 6:00 PM",
		},
		"2028-01-31T10:00:02Z": {"2s"},
		"2028-01-31T11:30:00Z": {"90min", "1h30m"},
		"2028-03-01T10:00:00Z": {"30d", "+30d", "30 days", "4w2d", "720h"},
		"2028-02-29T10:00:00Z": {"1mo"},
		"2029-01-31T10:00:00Z": {"1y", "12 months"},
		"2528-01-31T10:00:00Z": {"500y"},
		"0001-01-01T00:00:00Z": {"never", "Never"},
	} {
		for _, text := range texts {
			got, err := when.Expiry(text, now)
			if err != nil || got.Format(time.RFC3339Nano) != want {
				t.Errorf("%q: got %v, %v; want %s", text, got, err, want)
			}
		}
	}
}

func TestExpiryRefusals(t *testing.T) {
	for hint, texts := range map[string][]string{
		"2030-02-01 or 2030-01-02": {"01/02/2030", "1-2-2030 10:00"},
		"6min or 6mo":              {"6m"},
		"a span (30d)":             {"", "30", "48380", "-30d", "1.5d", "2030-02-30", "31/12/30", "soon"},
		"units":                    {"3 fortnights"},
		"offset":                   {"2030-12-31 18:00 CST", "2030-12-31 25:00"},
		"1970 to 9999":             {"0001-01-01T00:00:00Z", "1969-12-31", "9000y", "2000000000y", "2000000000d", "99999999999999999999s"},
	} {
		for _, text := range texts {
			if got, err := when.Expiry(text, now); err == nil || !strings.Contains(err.Error(), hint) {
				t.Errorf("%q: got %v, %v; want an error with %q", text, got, err, hint)
			}
		}
	}
}

func TestLocalDates(t *testing.T) {
	want := time.Date(2030, 12, 31, 23, 59, 59, 0, time.UTC)
	for _, text := range []string{"31. 12. 2030", "2030. 12. 31.", "2030年12月31日", "Tuesday, December 31, 2030", "31st December 2030"} {
		if got, err := when.Expiry(text, time.Time{}); err != nil || !got.Equal(want) {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	if _, err := when.Expiry("31/12/30", time.Time{}); err == nil || !strings.Contains(err.Error(), "year in full") {
		t.Errorf("a short year: got %v", err)
	}
}
