package policy

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

// A Kind is what a limit counts.
type Kind string

// The kinds.
const (
	Quota       Kind = "quota"       // units in a period
	Rate        Kind = "rate"        // requests in any span of a window's length
	Concurrency Kind = "concurrency" // requests at one time
	Budget      Kind = "budget"      // billionths of a dollar in a period
)

// Unlimited, as a limit's Max, lifts the limits of its kind in [Limits.With].
const Unlimited = -1

const (
	maxCount  = 1e18
	minWindow = time.Millisecond
	maxWindow = 31 * 24 * time.Hour
)

// A Limit bounds what one license may use.
type Limit struct {
	Kind   Kind
	Max    int64
	Period Period        // of a quota or a budget
	Window time.Duration // of a rate
	// Overage is how many units a quota serves past Max in each period, or [Unlimited].
	Overage int64
}

// Ceiling returns the most that a quota serves in a period, its overage included.
func (l Limit) Ceiling() int64 {
	if l.Overage == Unlimited {
		return math.MaxInt64
	}
	return l.Max + l.Overage
}

// ParseLimit reads what follows the kind on a Caddyfile line: "1000 month",
// "1000 month overage 500", "10 1s", "5", "2.50 day" or "unlimited".
func ParseLimit(kind Kind, text string) (Limit, error) { return parseWords(kind, strings.Fields(text)) }

// form returns how a limit of this kind is written, and in how many words.
func (k Kind) form() (text string, words int) {
	switch k {
	case Quota:
		return "<n> hour|day|month|license_month|total [overage [<most>]]", 2
	case Rate:
		return "<n> <duration>", 2
	case Concurrency:
		return "<n>", 1
	case Budget:
		return "<usd> day|month|total", 2
	}
	return "", 0
}

func parseWords(kind Kind, words []string) (l Limit, err error) {
	l.Kind = kind
	form, length := kind.form()
	if form == "" {
		return l, fmt.Errorf("%q is not a kind of limit", kind)
	}
	if len(words) == 1 && words[0] == "unlimited" {
		l.Max = Unlimited
		return l, nil
	}
	if kind == Quota && len(words) > length && words[length] == "overage" {
		if l.Overage, err = parseOverage(words[length+1:]); err != nil {
			return l, err
		}
		words = words[:length]
	}
	if len(words) != length {
		return l, fmt.Errorf("want %s, or unlimited", form)
	}
	if kind == Budget {
		return parseBudget(words[0], words[1])
	}
	if l.Max, err = parseCount(words[0]); err != nil {
		return l, err
	}
	switch kind {
	case Quota:
		l.Period, err = ParsePeriod(words[1])
	case Rate:
		l.Window, err = parseWindow(words[1])
	default:
	}
	if err != nil {
		return l, err
	}
	return l, l.checkAfter(nil)
}

func parseCount(word string) (int64, error) {
	n, err := strconv.ParseInt(strings.ReplaceAll(word, "_", ""), 10, 64)
	if err != nil || n < 0 {
		return 0, fmt.Errorf("%q is not a whole number from 0 up; write it as 1000 or 1_000", word)
	}
	return n, nil
}

// parseOverage reads the words after "overage".
func parseOverage(words []string) (int64, error) {
	switch {
	case len(words) > 1:
		return 0, errors.New("overage takes one number, the most units past the quota, or none")
	case len(words) == 0 || words[0] == "unlimited":
		return Unlimited, nil
	}
	return parseCount(words[0])
}

// ParseLimits reads the limits of one kind that are set on a license, such as
// "1000 month, 100 day".
func ParseLimits(kind Kind, text string) (Limits, error) { return appendLimits(nil, kind, text) }

// appendLimits is [ParseLimits] for the request path: it adds to ls, and
// allocates nothing for the usual spellings.
func appendLimits(ls Limits, kind Kind, text string) (Limits, error) {
	start := len(ls)
	for part := range strings.SplitSeq(strings.ToLower(text), ",") {
		l, err := parseWords(kind, appendWords(make([]string, 0, 4), part))
		if err == nil {
			err = l.checkAfter(ls[start:])
		}
		if err != nil {
			return nil, err
		}
		ls = append(ls, l)
	}
	return ls, nil
}

// appendWords lets a vendor write "1000 month" as "1000/month" or "1000 per month".
func appendWords(words []string, text string) []string {
	for text != "" {
		end := strings.IndexFunc(text, func(r rune) bool { return r == '/' || unicode.IsSpace(r) })
		if end < 0 {
			return append(words, text)
		}
		if end > 0 && !strings.HasPrefix(text, "per ") {
			words = append(words, text[:end])
		}
		_, size := utf8.DecodeRuneInString(text[end:])
		text = text[end+size:]
	}
	return words
}

func parseBudget(dollars, period string) (Limit, error) {
	amount, err := usd.Parse(dollars)
	if err != nil {
		return Limit{}, err
	}
	p, err := ParsePeriod(period)
	if err != nil || p != Day && p != Month && p != Total {
		return Limit{}, fmt.Errorf("%q is not a period of a budget; use day, month or total", period)
	}
	return Limit{Kind: Budget, Max: int64(amount), Period: p}, nil
}

var windowNames = map[string]time.Duration{"second": time.Second, "minute": time.Minute, "hour": time.Hour, "day": 24 * time.Hour}

func parseWindow(text string) (time.Duration, error) {
	if d, ok := windowNames[text]; ok {
		return d, nil
	}
	if days, ok := strings.CutSuffix(text, "d"); ok {
		if n, err := strconv.ParseUint(days, 10, 16); err == nil {
			return time.Duration(n) * 24 * time.Hour, nil
		}
	}
	d, err := time.ParseDuration(text)
	if err != nil {
		return 0, fmt.Errorf("%q is not a duration; write it as 1s, 5m, 12h or 1d", text)
	}
	return d, nil
}

// String describes the limit to a customer, as in "1000 per month".
func (l Limit) String() string {
	n := strconv.FormatInt(l.Max, 10)
	if l.Kind == Budget {
		n = "$" + usd.Amount(l.Max).String()
	}
	switch {
	case l.Kind == Concurrency:
		return n + " at a time"
	case l.Kind == Rate:
		for name, d := range windowNames {
			if d == l.Window {
				return n + " per " + name
			}
		}
		return n + " per " + l.Window.String()
	case l.Period == Total:
		return n + " in total"
	}
	return n + " per " + strings.ReplaceAll(l.Period.String(), "_", " ")
}

// sameCounter reports whether l and other are bounds on one count.
func (l Limit) sameCounter(other Limit) bool {
	l.Max, l.Overage = other.Max, other.Overage
	return l == other
}

// Limits all hold at once.
type Limits []Limit

// Check reports limits that are out of range or that contradict each other.
func (ls Limits) Check() error {
	for i, l := range ls {
		if err := l.checkAfter(ls[:i]); err != nil {
			return err
		}
	}
	return nil
}

func (l Limit) checkAfter(earlier Limits) error {
	switch {
	case slices.ContainsFunc(earlier, func(o Limit) bool {
		return o.sameCounter(l) || o.Kind == l.Kind && min(o.Max, l.Max) == Unlimited
	}):
		return fmt.Errorf("another %s already sets this limit; keep one", l.Kind)
	case l.Overage != 0 && (l.Kind != Quota || l.Max == Unlimited):
		return errors.New("only a quota with a number can have overage")
	case l.Overage < Unlimited || l.Overage > maxCount:
		return errors.New("overage goes from 0 to 10^18")
	case l.Max == Unlimited:
	case l.Max < 0 || l.Max > maxCount:
		return errors.New("a limit goes from 0 to 10^18")
	case l.Kind == Rate && (l.Window < minWindow || l.Window > maxWindow):
		return errors.New("a rate's duration goes from 1ms to 31d")
	}
	return nil
}

// Has reports whether one of the limits is of the given kind.
func (ls Limits) Has(kind Kind) bool {
	for i := range ls {
		if ls[i].Kind == kind {
			return true
		}
	}
	return false
}

// HasOverage reports whether one of the quotas serves past its Max.
func (ls Limits) HasOverage() bool {
	for i := range ls {
		if ls[i].Overage != 0 {
			return true
		}
	}
	return false
}

// With returns ls with each kind that others names replaced by those limits.
func (ls Limits) With(others Limits) Limits { return ls.appendWith(nil, others) }

// appendWith adds the result of [Limits.With] to dst.
func (ls Limits) appendWith(dst, others Limits) Limits {
	for _, l := range ls {
		if l.Max != Unlimited && !others.Has(l.Kind) {
			dst = append(dst, l)
		}
	}
	for _, l := range others {
		if l.Max != Unlimited {
			dst = append(dst, l)
		}
	}
	return dst
}

// And returns the limits under which both ls and others hold.
func (ls Limits) And(others Limits) Limits {
	both := slices.Clone(ls)
	for _, l := range others {
		if i := slices.IndexFunc(both, l.sameCounter); i >= 0 {
			both[i] = both[i].and(l)
		} else {
			both = append(both, l)
		}
	}
	return both
}

// and has overage begin at the lower Max, and end at the lower ceiling.
func (l Limit) and(other Limit) Limit {
	ceiling := min(l.Ceiling(), other.Ceiling())
	l.Max = min(l.Max, other.Max)
	l.Overage = ceiling - l.Max
	if ceiling == math.MaxInt64 {
		l.Overage = Unlimited
	}
	return l
}
