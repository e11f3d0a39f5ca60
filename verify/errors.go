package verify

import "errors"

// ErrRefused is matched by every verdict against a key.
var ErrRefused = errors.New("the license was refused")

// The reasons for a refusal. Each matches [ErrRefused], and its text is fit to
// show to the key's holder.
var (
	ErrMalformed error = refusal("the license key is malformed")
	ErrSignature error = refusal("the signature is not the issuer's")
	ErrUnknown   error = refusal("the license key is not known")
	ErrProduct   error = refusal("the license is for another product")
	ErrMachine   error = refusal("the license is not valid for this machine")
	ErrExpired   error = refusal("the license has expired")
	ErrSuspended error = refusal("the license is suspended")
	ErrRevoked   error = refusal("the license has been revoked")
)

// ErrUnavailable means that no trustworthy answer could be had. It is not a
// refusal and says nothing about the key.
var ErrUnavailable = errors.New("no trustworthy answer")

type refusal string

func (r refusal) Error() string { return string(r) }

func (refusal) Is(target error) bool { return target == ErrRefused }
