# Compiles the unity files that rocksdb.sh wrote, in the folder where it wrote them.
UNITS := $(sort $(wildcard unit-*.cc))

librocksdb.a: $(UNITS:.cc=.o)
	@$(AR) rcs $@ $^

%.o: %.cc
	@$(CXX) $(CXXFLAGS) -c $< -o $@.part
	@mv $@.part $@
	@echo "  RocksDB: $$(ls *.o | wc -l) of $(words $(UNITS)) parts compiled"
