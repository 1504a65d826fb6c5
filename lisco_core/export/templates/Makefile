# `make` builds the library, and `make test` runs its self-test. For another processor, set CC, AR and CFLAGS.
CFLAGS ?= -O2

libmyproblem.a: myproblem.o
	$(AR) rcs $@ myproblem.o

myproblem.o: src/myproblem.c include/myproblem.h src/functions.inc src/tables.inc
	$(CC) -std=c99 $(CFLAGS) -Iinclude -c src/myproblem.c -o $@

self_test: test/self_test.c libmyproblem.a
	$(CC) -std=c99 $(CFLAGS) -Iinclude test/self_test.c libmyproblem.a $(LDFLAGS) -lm -o $@

test: self_test
	./self_test

clean:
	rm -f myproblem.o libmyproblem.a self_test

.PHONY: test clean
