package bitlocker

// These are for the tests that use fscheck, which imports this package.
var Scan, Unlocked, Read, Check, ReadFile, WriteFile, SomeChunks = scan, unlocked, read, check, readFile, writeFile, someChunks

const StateDecrypted, StatePaused, StateEncrypted, StateInterrupted = stateDecrypted, statePaused, stateEncrypted, stateInterrupted
