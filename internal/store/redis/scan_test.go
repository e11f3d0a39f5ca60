package redis

import (
	"fmt"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/policy"
)

func scanned(t *testing.T, c *Conn, license string) (visits []string) {
	t.Helper()
	check(t, c.Scan(t.Context(), license, 48, func(key ledger.Key, row []byte, past []ledger.Past) error {
		if row == nil {
			t.Errorf("%v comes as no row, which reads as no usage", key)
		}
		visits = append(visits, fmt.Sprintf("%v %q %d", key, row, len(past)))
		return nil
	}))
	return visits
}

func TestScanGoesOnPastDamage(t *testing.T) {
	const usage, past = "tollgate:usage:{b}", "tollgate:past:{b}"
	const first, second, lostFirst, lostSecond = `b one "row" 1`, `b two "row" 1`, `b one "" 0`, `b two "" 0`
	server := redistest.Start(t)
	c := dial(t, configFor(t, server.URL))
	c.onFailure = func(err error) { t.Errorf("Redis is taken to be down: %v", err) }
	for name, test := range map[string]struct {
		damage [][]any
		want   []string
	}{
		"an empty row":              {[][]any{{"hset", usage, "one", ""}}, []string{`b one "" 1`, second}},
		"a day that is no number":   {[][]any{{"hset", past, "48done", "x"}}, []string{lostFirst, second}},
		"a negative day":            {[][]any{{"hset", past, "48dtwo", "-1"}}, []string{first, lostSecond}},
		"a day before the range":    {[][]any{{"hset", past, "24done", "x"}}, []string{first, second}},
		"a day with no name":        {[][]any{{"hset", past, "junk", "1"}}, []string{lostFirst, lostSecond}},
		"a day of no known meter":   {[][]any{{"hset", past, "48dthree", "x"}}, []string{lostFirst, lostSecond}},
		"days of another type":      {[][]any{{"set", past, "x"}}, []string{lostFirst, lostSecond}},
		"rows of another type":      {[][]any{{"set", usage, "x"}}, []string{`b ? "" 0`}},
		"both keys of another type": {[][]any{{"del", past}, {"rpush", past, "x"}, {"set", usage, "x"}}, []string{`b ? "" 0`}},
	} {
		t.Run(name, func(t *testing.T) {
			check(t, server.Client.FlushAll(t.Context()).Err())
			for _, key := range []string{"a one", "b one", "b two", "c one"} {
				check(t, put(t, c, ledger.ParseKey(key), "row", ledger.Past{Period: policy.Day, Start: 48, Used: 1}))
			}
			for _, command := range test.damage {
				check(t, server.Client.Do(t.Context(), command...).Err())
			}
			same(t, "the license", scanned(t, c, "b"), test.want)
			same(t, "all", scanned(t, c, ""), append(append([]string{`a one "row" 1`}, test.want...), `c one "row" 1`))
		})
	}
}

func TestDamagedDayIsNoOutage(t *testing.T) {
	server := redistest.Start(t)
	c := dial(t, configFor(t, server.URL))
	c.onFailure = func(err error) { t.Errorf("Redis is taken to be down: %v", err) }
	check(t, server.Client.HSet(t.Context(), "tollgate:past:{lic}", "48ddefault", "x", "junk", "1").Err())
	check(t, put(t, c, someKey, "row", ledger.Past{Period: policy.Day, Start: 48, Used: 1}, ledger.Past{Period: policy.Day, Start: 72, Used: 2}))
	same(t, "the days", server.Client.HGetAll(t.Context(), "tollgate:past:{lic}").Val(),
		map[string]string{"48ddefault": "x", "junk": "1", "72ddefault": "2"})
}
