cmake_minimum_required(VERSION 3.16)
project(ledger CXX)

find_package(handled 1.1 REQUIRED)

add_executable(ledger ledger.cpp)
target_link_libraries(ledger PRIVATE handled::handled)
