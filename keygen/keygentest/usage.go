package keygentest

import (
	"encoding/json"
	"math"
	"net/http"
)

// Uses returns the count of the license with key.
func (s *Server) Uses(key string) (uses int) {
	s.t.Helper()
	s.Update(key, func(l *License) { uses = l.Uses })
	return uses
}

func (s *Server) showLicense(req *request) *reply {
	l, refusal := s.licenseInPath(req)
	if refusal != nil {
		return refusal
	}
	return newReply(http.StatusOK, map[string]*resource[licenseAttributes]{"data": s.licenseResource(req, l)})
}

func (s *Server) incrementUsage(req *request) *reply {
	l, refusal := s.licenseInPath(req)
	if refusal != nil {
		return refusal
	}
	var doc struct{ Meta struct{ Increment int } }
	doc.Meta.Increment = 1
	if len(req.body) > 0 && json.Unmarshal(req.body, &doc) != nil {
		return failure(http.StatusBadRequest, "", "increment must be an integer")
	}
	switch uses := l.Uses + doc.Meta.Increment; {
	case l.UsageStatus != 0:
		return failure(l.UsageStatus, "", http.StatusText(l.UsageStatus))
	case uses > math.MaxInt32:
		return failure(http.StatusBadRequest, "", "integer is too large")
	case uses < 0:
		return failure(http.StatusUnprocessableEntity, "USES_INVALID", "must be greater than or equal to 0")
	case l.MaxUses != nil && uses > *l.MaxUses:
		return failure(http.StatusUnprocessableEntity, "USES_LIMIT_EXCEEDED", "usage exceeds maximum allowed for license")
	default:
		l.Uses = uses
		return s.showLicense(req)
	}
}

func (s *Server) licenseInPath(req *request) (*License, *reply) {
	switch l := s.licenseByID(req.PathValue("license")); {
	case req.bearer == nil:
		return nil, failure(http.StatusUnauthorized, "TOKEN_MISSING", "you must be authenticated to complete the request")
	case l == nil:
		return nil, failure(http.StatusNotFound, "NOT_FOUND", "the requested license was not found")
	case !req.bearer.mayRead(l):
		return nil, accessDenied()
	default:
		return l, nil
	}
}
