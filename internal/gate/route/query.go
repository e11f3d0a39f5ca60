package route

import (
	"net/http"
	"net/url"
)

// ErrAmbiguousQuery matches [ErrAmbiguous], and is fit to show to the client.
var ErrAmbiguousQuery error = ambiguousQuery{}

type ambiguousQuery struct{}

func (ambiguousQuery) Error() string {
	return "servers disagree on what this query means; separate parameters with &, and send a literal % as %25 and ; as %3B"
}

func (ambiguousQuery) Is(target error) bool { return target == ErrAmbiguous }

// OnQuery guards a matcher that depends on the query. Go drops what it cannot
// parse and an upstream may not, so such a query gives [ErrAmbiguousQuery].
func OnQuery(m Matcher) Matcher { return onQuery{m} }

type onQuery struct{ Matcher }

func (q onQuery) MatchWithError(r *http.Request) (bool, error) {
	if r.URL.RawQuery != "" {
		if _, err := url.ParseQuery(r.URL.RawQuery); err != nil {
			return false, ErrAmbiguousQuery
		}
	}
	return q.Matcher.MatchWithError(r)
}
