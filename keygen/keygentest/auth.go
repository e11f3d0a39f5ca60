package keygentest

import (
	"net/http"
	"strings"
)

// A bearer may read one license, one product's licenses, or all of them.
type bearer struct{ license, product string }

func (b *bearer) mayRead(l *License) bool {
	return (b.license == "" || b.license == l.ID) && (b.product == "" || b.product == l.Product)
}

// authenticate sets req.bearer, or returns a refusal. Credentials that are
// sent are checked even where none are needed.
func (s *Server) authenticate(req *request) *reply {
	switch scheme, secret, _ := strings.Cut(req.Header.Get("Authorization"), " "); strings.ToLower(scheme) {
	case "":
	case "bearer", "token":
		product, ok := s.tokens[secret]
		if !ok {
			return failure(http.StatusUnauthorized, "TOKEN_INVALID", "you must be authenticated to complete the request")
		}
		req.bearer = &bearer{product: product}
	case "license":
		switch l := s.licenses[secret]; {
		case l == nil:
			return failure(http.StatusUnauthorized, "LICENSE_INVALID", "you must be authenticated to complete the request")
		case l.Code == "BANNED":
			return failure(http.StatusForbidden, "LICENSE_BANNED", "license is banned")
		case l.Suspended:
			return failure(http.StatusForbidden, "LICENSE_SUSPENDED", "license is suspended")
		case l.Strategy == RevokeAccess && l.expired(req.now):
			return failure(http.StatusForbidden, "LICENSE_EXPIRED", "license is expired")
		case !l.KeyAuth:
			return failure(http.StatusForbidden, "LICENSE_NOT_ALLOWED", "license key authentication is not allowed by policy")
		default:
			req.bearer = &bearer{license: l.ID}
		}
	default:
		return failure(http.StatusUnauthorized, "TOKEN_FORMAT_INVALID", "token format is invalid")
	}
	return nil
}

func accessDenied() *reply {
	return failure(http.StatusForbidden, "", "you do not have permission to complete the request")
}
